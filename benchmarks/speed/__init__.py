"""Time and memory, as ratios to the peers. Importing this package gives the peers their best matrix products.

PySCF's wheels bundle an old OpenBLAS that does not recognise newer processors, and then uses no AVX. Each library
reads OPENBLAS_CORETYPE when it is loaded, so NumPy and SciPy keep their own choice and PySCF gets AVX2.
"""

import importlib
import os
import platform

importlib.import_module("scipy.linalg")
if platform.machine() == "x86_64" and "OPENBLAS_CORETYPE" not in os.environ:
    os.environ["OPENBLAS_CORETYPE"] = "Haswell"
    importlib.import_module("pyscf.lib")
    del os.environ["OPENBLAS_CORETYPE"]
