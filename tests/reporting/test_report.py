import base64
import dataclasses
import io
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gmfpca
from gmfpca import InputError
from gmfpca.fitting.scales import scale_agreement
from gmfpca.reporting import additions as report_additions
from gmfpca.reporting import answers as report_answers
from gmfpca.reporting import sections as report_sections
from gmfpca.reporting.parts import Picture, drawing
from tests.helpers.fits import fit_of, widths

MARKUP = "<b>A&B</b> {{ 1 + 1 }} é"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())

    @property
    def images(self):
        return {found["alt"]: found["src"] for tag, found in self.tags if tag == "img"}


@pytest.fixture
def unrendered(monkeypatch):
    """Build each figure but skip its pixels, which take most of a report's time."""
    for module in (report_sections, report_additions, report_answers):
        monkeypatch.setattr(module, "picture", lambda _, name, text: Picture(name, text, "", 1))


@pytest.fixture(scope="module")
def cox():
    with pytest.warns(gmfpca.FitWarning, match="events are few"):
        return gmfpca.score_cox(fit_of("labelled"), "months", "died", "_dose", calibrate=False)


@pytest.fixture(scope="module")
def written(tmp_path_factory, cox):
    """A report made under a user's own style and open figure, and that state before and after."""
    fit = dataclasses.replace(fit_of("labelled"), warnings=(MARKUP,))
    path = tmp_path_factory.mktemp("report") / "new" / "report.html"
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        own = plt.figure()
        before = plt.get_fignums(), matplotlib.get_backend(), dict(matplotlib.rcParams)
        assert gmfpca.report(fit, str(path), cox=cox) == path
        after = plt.get_fignums(), matplotlib.get_backend(), dict(matplotlib.rcParams)
        plt.close(own)
    return path, before, after


def test_matplotlib_is_left_as_it_was(written):
    assert written[1] == written[2]


def test_the_page_needs_nothing_beside_it(written):
    page = Page(written[0])
    assert list(written[0].parent.iterdir()) == [written[0]]
    names = {f"#{found['id']}" for _, found in page.tags if "id" in found}
    links = [found[key] for _, found in page.tags for key in ("src", "href") if key in found]
    assert all(link.startswith("data:") or link in names for link in links)
    assert not any("url(" in text or "@import" in text for text in page.texts)
    assert "script" not in dict(page.tags)


def test_pictures_are_drawn_on_white_and_not_cut_off(written):
    images = Page(written[0]).images
    assert {"Heat map of the data", "Covariate effects", "Hazard ratios"} < set(images)
    for name, source in images.items():
        pixels = plt.imread(io.BytesIO(base64.b64decode(source.split(",")[1])))
        border = np.concatenate([pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]])
        assert pixels.std() > 0.05 and border.min() == 1, name


def test_a_level_without_variance_does_not_call_for_rotation():
    fit, rows = fit_of("exposure"), np.arange(90)
    visits = fit.levels["visit"]
    # In this order the first component would be the last on any scale.
    empty = dataclasses.replace(visits, eigenvalues=visits.eigenvalues * [1e-9, 1e-6])
    assert (
        scale_agreement(dataclasses.replace(fit, levels=fit.levels | {"visit": empty}), rows) > 0.9
    )


def test_labels_stay_text(written):
    page = Page(written[0])
    assert MARKUP in page.texts and "_dose" in page.texts
    assert "b" not in dict(page.tags)


def test_tables_hold_the_results(written, cox):
    texts, level = Page(written[0]).texts, fit_of("labelled").levels["subject"]
    row = texts.index("1", texts.index("Subject level"))
    assert float(texts[row + 1]) == pytest.approx(level.eigenvalues[1], rel=1e-3)
    row = texts.index("subject_2")
    expected = cox.table.loc["subject_2", ["hazard_ratio", "lower", "upper", "p_value"]]
    np.testing.assert_allclose(np.array(texts[row + 1 : row + 5], float), expected, rtol=0.01)
    assert cox.warnings[0] in texts
    assert texts[texts.index("bin_width") + 1] == "4"


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("unsmoothed", "room:subject level"),
        ("single level", "Generalized functional PCA"),
        ("no components", "This level has no components."),
        ("predicted", "scored with an earlier fit"),
    ],
)
def test_other_kinds_of_fit(tmp_path, unrendered, kind, said):
    assert said in " ".join(Page(gmfpca.report(fit_of(kind), tmp_path / "r.html")).texts)


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_every_figure_can_be_written_for_a_paper(tmp_path, suffix, start):
    page = Page(gmfpca.report(fit_of("single level"), tmp_path / "r.html", figures=suffix))
    files = sorted((tmp_path / "r_figures").iterdir())
    assert len(files) == len(page.images) and files[1].name == f"02_heat_map_of_the_data.{suffix}"
    assert all(file.read_bytes().startswith(start) for file in files)


def test_sampler_and_bin_widths(tmp_path, unrendered):
    fit = fit_of("sampled")
    page = Page(gmfpca.report(fit, tmp_path / "r.html", bin_widths=widths()))
    assert {"Traces", "Bin widths"} < set(page.images)
    row, draws = (
        page.texts.index("Visit component 1"),
        fit.idata.posterior["visit_eigenvalue"][:, :, 0],
    )
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    expected.append(fit.diagnostics["sampler"]["rhat"][2])
    np.testing.assert_allclose(np.array(page.texts[row + 1 : row + 6], float), expected, rtol=1e-3)
    assert "ESS" in fit.warnings[-1] + fit.warnings[-2] and set(fit.warnings) < set(page.texts)
    loss = float(page.texts[page.texts.index("held out loss") + 2])
    assert loss == pytest.approx(widths().table["held_out_loss"].iloc[1], rel=1e-4)


@pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
def test_nested_and_functional_cox_models(unrendered, cox):
    functional = gmfpca.functional_cox(fit_of("labelled").curves, "months", "died", model="linear")
    with drawing():
        nested = list(report_additions.survival(cox.compare()))
        surface = list(report_additions.survival(functional))
    assert nested[0].header == ["term", "covariates", "subject scores", "visit SDs", "stepwise"]
    assert nested[1].text == "The largest model: visit SDs"
    assert [part.name for part in surface[-2:]] == ["Cox surface", "Density under the Cox surface"]


def test_an_interrupted_report_keeps_the_old_one(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(report_sections, "sections", interrupt)
    path = tmp_path / "r.html"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        gmfpca.report(fit_of("gaussian"), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_bad_arguments(tmp_path):
    fit, file = fit_of("gaussian"), tmp_path / "file"
    file.touch()
    for arguments, options, message in [
        ((fit.curves, file), {}, "fit is a Curves"),
        ((fit, None), {}, "path is a NoneType"),
        ((fit, tmp_path), {}, "is a folder"),
        ((fit, file / "r.html"), {}, "cannot be written"),
        ((fit, file), {"cox": fit}, "cox is a Fit"),
        ((fit, file), {"bin_widths": [10, 30]}, "compare_bin_widths"),
    ]:
        with pytest.raises(InputError, match=message):
            gmfpca.report(*arguments, **options)


def test_the_preparation_is_shown_with_its_counts():
    fit = fit_of("gaussian")
    curves = fit.curves[3:].mask(np.arange(24) == 0)
    settings = {**fit.settings, "preparation": {"steps": {"between": ["08:00", "21:00"]}}}
    fit = replace(gmfpca.predict(fit, curves), settings=settings)
    flow = next(part for part in report_sections._data(fit) if part.kind == "table")
    assert flow.rows[1:] == [
        ["Curves selected", "29", "87", "1", "3", "0"],
        ["Flagged cells masked", "29", "87", "0", "0", "87"],
    ]
    (options,) = report_sections._settings(fit)
    assert ["preparation", "steps: between: 08:00, 21:00"] in options.rows


@pytest.mark.filterwarnings("ignore::gmfpca.FitWarning")
def test_it_opens_with_the_answers_and_ends_with_the_methods(tmp_path, unrendered):
    curves = gmfpca.simulate_activity(n_subjects=60, n_days=3, seed=1).curves.coarsen(60)
    men = (curves.table["gender"] == "Male").to_numpy()
    curves = curves.with_values(curves.values // np.where(np.outer(men, curves.grid > 720), 3, 1))
    fit = gmfpca.fit(curves, "binomial", formula="gender", n_components=2)
    glm = gmfpca.score_glm(fit, "age", features="subject")
    losses = {"loss": [1.0, 1.1, 1.5], "difference": [0, 0.1, 0.5], "difference_se": [0, 0.1, 0.1]}
    models = pd.DataFrame(losses, [MARKUP, "b", "c"])
    page = Page(gmfpca.report(fit, tmp_path / "r.html", glm=glm, models=models))
    sections = [found["id"] for tag, found in page.tags if tag == "section"]
    assert sections[:2] == ["answers", "warnings"] and sections[-1] == "methods"
    text = " ".join(page.texts)
    total = gmfpca.population_mean(fit, window=(None, None)).iloc[0]
    assert "the daily total is {:.0f} (95% CI {:.0f} to {:.0f})".format(*total.drop("se")) in text
    gap = gmfpca.contrast(fit, {"gender": "Female"}, {"gender": "Male"}, window=(0, None)).iloc[0]
    said = "Male rather than gender = Female, the daily total is lower by {:.0f} (95% CI {:.0f} to"
    assert said.format(gap["estimate"], gap["lower"]) in text
    band = gmfpca.contrast(fit, {"gender": "Male"}, {"gender": "Female"})
    first = (band["upper"] < 0).idxmax()
    assert first > 720 and f"clearly lower from {first // 60:.0f}:00 to" in text
    assert f"with a reliability of {gmfpca.reliability(fit, 1)['estimate'][1]:.2f}" in text
    assert f"{MARKUP} predicts held-out windows best, but not clearly better than b." in text
    assert "Effect over the grid" in page.images and "generalized linear model (gaussian)" in text
    assert "arXiv:2311.14054" in text and "Greven" not in text


def test_a_level_whose_components_collapsed_is_shown_as_empty(unrendered):
    fit = fit_of("gaussian")
    visit = replace(fit.levels["visit"], eigenvalues=1e-9 * fit.levels["visit"].eigenvalues)
    fit = replace(fit, levels={**fit.levels, "visit": visit})
    with drawing():
        assert list(report_sections._components(fit))[-1].text == "This level has no components."
    assert report_sections.facts(fit)["Components"] == "2 + 0"
