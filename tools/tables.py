"""A table of known values, and a way to read a file as the command does."""

import numpy as np
import pandas as pd

from spca_nb.command.options import parse, reading_of
from spca_nb.files.readers import read_samples
from spca_nb.runtime.checks import is_sparse

_rng = np.random.default_rng(0)
NAMES = ["alpha", "beta", "gamma", "delta", "kappa"]
FRAME = pd.DataFrame(_rng.normal(5, 2, (12, 5)).round(3), columns=NAMES)
COUNTS = pd.DataFrame(_rng.poisson(20, (12, 5)) * _rng.integers(0, 2, (12, 5)), columns=NAMES)


def read(path, *flags):
    """The samples, and the notes as one text."""
    notes = []
    samples = read_samples(path, reading_of(parse([str(path), "-k", "1", *flags])), notes.append)
    return samples, "\n".join(notes)


def assert_holds(samples, frame, named=True):
    values = samples.values.toarray() if is_sparse(samples.values) else samples.values
    np.testing.assert_allclose(values, frame.to_numpy(float), rtol=1e-15)
    assert samples.names == (list(frame.columns) if named else [f"x{j}" for j in range(frame.shape[1])])
