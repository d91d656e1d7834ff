"""Other people's models and files. Each optional library is imported only when it is used."""
