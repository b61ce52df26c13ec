"""Writing a model as a Stan program, with the data that the program takes."""
