import numpy as np
from pyscf.dft import libxc
from pytest import approx

from pyscf_cm.xc import short_range


def gas(*spins):
    values = np.zeros((len(spins), 4, 1))
    values[:, 0, 0], values[:, 1] = spins, 0.02  # the local functional must not feel the gradient
    return short_range.Density.on(values, np.array([1 / sum(spins)]))


def test_the_local_correlation_of_a_partly_polarised_gas():
    assert short_range.correlation(gas(0.075, 0.025), "lda", 0.5) == approx(-0.030912, abs=1e-6)


def test_the_unpolarised_gas_is_libxcs():
    """The two implementations round Perdew and Wang's constants to five digits differently."""
    theirs = libxc.eval_xc(",LDA_C_PW - LDA_C_PMGB06", np.array([0.1]), deriv=0, omega=0.5)[0][0]
    assert short_range.correlation(gas(0.1), "lda", 0.5) == approx(theirs, rel=2e-5)
    assert short_range.correlation(gas(0.05, 0.05), "lda", 0.5) == approx(theirs, rel=2e-5)
