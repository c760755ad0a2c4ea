from dajax.plot.residuals import residuals as residuals
