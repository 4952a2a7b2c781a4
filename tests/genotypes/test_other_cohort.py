"""A score carries over to another cohort's files, or says that it cannot."""

import numpy as np
import pytest
import torch
from naive import write_bed

import torch_tlamm as tl

RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, 0.2, (401, 3)).astype(float)
OUTCOME = tl.Outcome(np.ones(401, bool), RNG.exponential(np.exp(-CALLS @ [0.8, -0.6, 0.5])))


def files(stem, alleles, calls=CALLS, **properties):
    letters = {f"allele_{k + 1}": [alleles[k]] * 3 for k in (0, 1)}
    return tl.Genotypes(write_bed(stem, calls, **letters, **properties))


def test_the_other_strand_is_allowed_for(tmp_path):
    model = tl.fit(first := files(tmp_path / "a", "AC"), OUTCOME, 0)
    with pytest.warns(UserWarning, match="other strand, which was allowed for"):
        torch.testing.assert_close(model.predict(files(tmp_path / "b", "TG")), model.predict(first))


def test_an_ambiguous_variant_with_the_other_alleles_frequency_is_doubted(tmp_path):
    model = tl.fit(files(tmp_path / "a", "CG"), OUTCOME, 0)
    model.predict(files(tmp_path / "swapped", "GC", 2 - CALLS))
    with pytest.warns(UserWarning, match="may be read from the other strand"):
        model.predict(files(tmp_path / "flipped", "GC"))


def test_the_x_chromosome_goes_by_its_number_too(tmp_path):
    first, second = (files(tmp_path / name, "AC", chromosome=[name] * 3, sid=["."] * 3) for name in ("X", "23"))
    model = tl.fit(first, OUTCOME, 0)
    torch.testing.assert_close(model.predict(second), model.predict(first))


def test_haploid_calls_are_weighted_for_plink(tmp_path):
    model = tl.fit(files(tmp_path / "a", "AC", chromosome=["1", "Y", "MT"]), OUTCOME, 0)
    model.save_scores(tmp_path / "scores.txt")
    weights = [float(line.split()[2]) for line in (tmp_path / "scores.txt").read_text().splitlines()[-3:]]
    np.testing.assert_allclose(weights, model.coef.numpy() * [1, 2, 2], rtol=1e-6)


def test_ids_that_repeat_between_families_are_joined_to_the_familys(tmp_path):
    ids = {"fid": [f"K{i // 2}" for i in range(401)], "iid": [str(i % 2 + 1) for i in range(401)]}
    assert list(files(tmp_path / "a", "AC", **ids).samples[:3]) == ["K0_1", "K0_2", "K1_1"]


def test_a_fam_file_that_is_too_short_is_refused(tmp_path):
    bed = write_bed(tmp_path / "a", RNG.binomial(2, 0.5, (11, 40)))
    fam = tmp_path / "a.fam"
    fam.write_text("".join(fam.read_text().splitlines(True)[1:]))
    with pytest.raises(ValueError, match="more samples than its"):
        tl.Genotypes(bed)
