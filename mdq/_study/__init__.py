"""From runs to answers: running a function, control functionals, surrogates and error bars."""
