"""The helpers on which the other tests rely."""

import matplotlib
import numpy as np

from spca_nb.datasets import pitprops
from tools.settings import load_settings
from tools.testing import awkward_matrices, brackets, true_optima


def test_the_oracle_agrees_with_published_optima():
    assert np.allclose(true_optima(pitprops().dense())[:5], [1, 1.954, 2.475331, 2.937479, 3.406155])
    assert brackets(1, 2, 2) and not brackets(1, 2, 2 - 1e-9) and not brackets(1, 2, np.nan)
    assert all(np.array_equal(A, A.T) for _, A in awkward_matrices(8, seed=0))


def test_each_part_of_the_settings_is_read(tmp_path, monkeypatch):
    sections = "[run]\nseed = 7\nsize = quick\n[quick]\ntrials = 3\n[full]\ntrials = 900\n[figures]\nfont.size = 13"
    (tmp_path / "settings.ini").write_text(sections)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SPCA_NB_SIZE", raising=False)
    with matplotlib.rc_context():
        assert load_settings().size("trials") == 3 and matplotlib.rcParams["font.size"] == 13
        monkeypatch.setenv("SPCA_NB_SIZE", "full")
        assert load_settings().sizes("trials") == [900]
        assert load_settings().rng().random() == np.random.default_rng(7).random()
