"""Methods that move, add, pick and weigh points. Each is written once, against k₀."""
