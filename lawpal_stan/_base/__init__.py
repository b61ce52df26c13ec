"""Small helpers that every other package may use. They know nothing about epidemics, and each can be read alone.

arguments     checks of the values that a user gives; the most used, and the place to start
spellings     accepting the names and orders of arguments that earlier releases took
seeds         random generators from a user's seed
arrays        names for the types of NumPy arrays
files         writing files safely
environment   the package's folders and environment variables
console       messages and warnings
progress      progress bars
display       how results, lists and numbers are printed
"""
