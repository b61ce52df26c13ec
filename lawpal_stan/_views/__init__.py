"""What users look at: every figure, and the HTML pages.

`plots/` has all the drawing code, and `report/` puts a fit's verdict, tables and figures on one page. `results.py` has
the results of checks that can plot themselves. `html.py` writes the report, and the index of a batch, from templates.

No other package imports Matplotlib, except to annotate a type. It takes about a second to import, so other packages
import a module that draws only inside the function that needs it.
"""
