"""The scientific libraries, loaded and warmed up, for `tools.isolated` to fork from. Nothing of `spca_nb` is loaded."""

import gc
import importlib

import matplotlib.pyplot as plt
import numba
import numpy as np

from tools.settings import RARE_COLLECTIONS

LIBRARIES = """anndata dask.array dask.dataframe distributed joblib narwhals pandas pytest scipy.optimize scipy.stats
sklearn.decomposition sklearn.model_selection sklearn.pipeline"""

gc.set_threshold(RARE_COLLECTIONS)
for name in LIBRARIES.split():
    importlib.import_module(name)
numba.njit(lambda x: x @ x)(np.ones(2))  # numba sets itself up at the first compilation
plt.switch_backend("agg")
plt.title("$x$").figure.canvas.draw()  # loads the fonts
plt.close("all")
gc.freeze()
