"""`import caci`, sweeps and curves, on synthetic and generated crowds."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import caci as api
from tests.commands import ROOT
from tests.etl.dumps import PLATES, fixes_text, write
from tests.flows.studies import TABLE, results, write_study, write_workers


def study(dataset=None, **keys):
    usual = {"name": "trial", "dataset": "crowd", "mechanisms": ["baseline", "thompson"], "budgets": 200, "workers": 60}
    datasets = {"crowd": dataset or {"kind": "synthetic"}}
    return {"seed": 7, "repeats": 2, "datasets": datasets, "experiments": [usual | {"k": 5} | keys]}


def powered(power):
    class Mine(api.Mechanism):
        def score(self, workers):
            return workers.contexts.prod(axis=1) ** power

    return Mine


def test_importing_loads_nothing_heavy_and_running_neither_prefect_nor_dask(tmp_path):
    script = f"""
import sys, caci
assert not {{"numpy", "pandas", "numba"}} & set(sys.modules)
caci.run({study()!r})
assert not {{"prefect", "dask", "distributed", "matplotlib"}} & set(sys.modules)
assert all(getattr(caci, name) for name in caci.__all__)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert list(tmp_path.iterdir()) == []


def test_a_dataframe_gives_the_rows_of_its_file(caci, tmp_path):
    frame = write_workers(tmp_path)
    write_study(tmp_path, dataset=TABLE)
    caci("run", "study.toml", "--out", "out")
    for given in (frame, frame.set_index("worker_id")[::-1].assign(note=[1, "a"] * 40)):
        ran = api.run(study({"kind": "table", "data": given}))
        pd.testing.assert_frame_equal(ran.runs, results(tmp_path / "out"))
    for same in (api.load(tmp_path / "out"), api.run(tmp_path / "study.toml")):
        pd.testing.assert_frame_equal(same.curves, ran.curves)
        pd.testing.assert_frame_equal(same.summary, ran.summary)


def test_an_edited_class_or_field_never_gets_old_rows(tmp_path):
    def earned(power, scale, **options):
        own = study({"kind": "synthetic", "field": lambda x: scale * x.prod(axis=1)}, mechanisms=[powered(power)])
        runs = api.run(own, figures=False, **options).runs
        assert set(runs["mechanism"]) == {"Mine"}
        return runs["expected_reward"].tolist()

    cases = [(1, 1), (0, 1), (0, 0.5), (1, 1)]
    stored = [earned(*case, out=tmp_path) for case in cases]
    assert stored == [earned(*case) for case in cases]
    assert len(set(map(tuple, stored))) == 3
    assert stored[0] == api.run(study(mechanisms=["baseline"])).runs["expected_reward"].tolist()


@pytest.mark.slow
def test_on_dask_the_rows_are_the_same(tmp_path):
    own = study({"kind": "table", "data": write_workers(tmp_path)}, mechanisms=[powered(2), "adaptive"])
    own["datasets"]["hill"] = {"kind": "synthetic", "field": lambda x: x.min(axis=1)}
    own["experiments"].append(own["experiments"][0] | {"name": "hill", "dataset": "hill"})
    pd.testing.assert_frame_equal(api.run(own, processes=2).curves, api.run(own).curves)


@pytest.mark.parametrize("setting", ["offline", "online"])
def test_swept_values_meet_the_worlds_of_single_ones(setting):
    keys = {"mechanisms": ["caci", "cheapest"], "budgets": 2000, "setting": setting}
    swept = api.run(study(k=np.array([10, 5]), alpha=(1, 2.5), granularity=range(2, 4), **keys))
    assert (len(swept.runs), len(swept.summary), len(swept.curves)) == (32, 16, 640)
    for k, alpha, bins in [(5, 1, 3), (10, 2.5, 2)]:
        rows = swept.runs.query("k == @k and alpha == @alpha and study_granularity == @bins").reset_index(drop=True)
        pd.testing.assert_frame_equal(rows, api.run(study(k=k, alpha=alpha, granularity=bins, **keys)).runs)
    for along, values in {"k": [5, 10], "alpha": [1, 2.5], "granularity": [2, 3]}.items():
        assert swept.plot(figure=along).axes[0].lines[0].get_xdata().tolist() == values


@pytest.mark.parametrize("setting", ["offline", "online"])
def test_measures_and_curves_agree_with_the_ledger(tmp_path, setting):
    frame = write_workers(tmp_path)
    keys = {"mechanisms": ["baseline", "caci", "adaptive"], "k": [3, 5], "budgets": [100, 300], "setting": setting}
    ran = api.run(study({"kind": "table", "data": frame}, ledger=True, **keys), out=tmp_path / "out", figures=False)
    ledger = pd.read_parquet(tmp_path / "out/ledger.parquet").merge(frame[["worker_id", "ability"]])
    which = ["mechanism", "budget", "k", "repeat"]
    runs, curves = ran.runs.set_index(which), dict(list(ran.curves.groupby(which)))
    for run, hires in ledger.groupby(which):
        row, curve = runs.loc[run], curves[run]
        assert (row.hires, row.distinct_workers) == (len(hires), hires.worker_id.nunique())
        assert row.overpayment == pytest.approx(hires.payment.sum() / hires.cost.sum() - 1)
        assert curve.iloc[-1][["spent", "expected_reward", "regret"]].tolist() == [
            row.spent,
            row.expected_reward,
            row.regret,
        ]
        for point in curve.itertuples():
            so_far = hires[hires.slot <= point.slots]
            assert (point.spent, point.expected_reward) == pytest.approx((so_far.payment.sum(), so_far.ability.sum()))
            assert point.spent <= point.budget * point.budget_share + 1e-9
    pd.testing.assert_frame_equal(ran.curves, api.run(study({"kind": "table", "data": frame}, **keys)).curves)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (study(kk=1), r"experiments\[0\].kk.*did you mean 'k'"),
        (study(k=[5, 70]), "k = 70 is more than the 60 workers"),
        (study(mechanisms=["adaptiv"]), "did you mean 'adaptive'"),
        (study(mechanisms=[dict]), "dict is not a subclass"),
        (study(mechanisms=[powered(1), powered(2)]), "two different mechanisms are named 'Mine'"),
        (study(ledger=True), "give out="),
        (study({"kind": "synthetic", "field": lambda x: x}), "an ability per row"),
        (study({"kind": "synthetic", "field": lambda x: x.sum(axis=1)}), r"must lie in \[0, 1\]"),
        (study({"kind": "table", "data": [1]}), "give a pandas DataFrame"),
        (
            study({"kind": "table", "data": pd.DataFrame({"worker_id": [1, 2], "context_a": 0, "ability": [0, 2]})}),
            "^the DataFrame of 'crowd', row 2: ability is 2",
        ),
        ("nowhere.toml", "no such file"),
        (7, "a study is a name, a path or a dict"),
    ],
)
def test_bad_input_raises_one_error(bad, message):
    with pytest.raises(api.InputError, match=message):
        api.run(bad)


def test_the_figure_is_for_a_paper_and_a_notebook():
    ran = api.run(study(name="<b>", mechanisms=["thompson", powered(1)], budgets=[100, 200]))
    figure = ran.plot(labels={"Mine": "Ours $1", "expected_reward": "Utility"})
    assert figure.get_figwidth() == 3.4
    texts = {text.get_text() for text in figure.findobj(Text)}
    assert {"Ours $1", "Utility", "Budget"} <= texts
    assert not any("<b>" in text for text in texts)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "&lt;b&gt; (synthetic data)" in ran._repr_html_()
    scores = ran.plot(figure="learned").axes[0].lines[0]
    assert scores.get_xdata() == pytest.approx(scores.get_ydata())  # Mine won, and scores by the field itself


def test_prepare_and_audit(tmp_path):
    workers = api.prepare("taxi", write(tmp_path / "f.csv", fixes_text()), window="10min")
    assert (workers["worker_id"].tolist(), workers.attrs["quality"]["rows_read"]) == (PLATES, 13)
    with pytest.raises(api.InputError, match="did you mean 'window'"):
        api.prepare("taxi", tmp_path, windo="1h")

    class PaysBids(powered(1)):
        def pay(self, critical, bids):
            return bids

    findings = api.audit(study(mechanisms=[powered(1), PaysBids]))
    assert set(findings.query("verdict == 'broken'")["mechanism"]) == {"PaysBids"}


def test_a_recruiter_takes_a_class():
    recruiter = api.Recruiter(mine := powered(1), budget=10, k=1, dims=1)
    assert recruiter.hire(["a", "b"], [0.2, 0.9], [0.5, 0.5])[0].worker_id == "b"
    assert api.Recruiter.from_state(json.loads(json.dumps(recruiter.state())), mine).spent == recruiter.spent > 0


@pytest.mark.slow
def test_the_example_notebook(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(ROOT / "examples/own-mechanism.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("assert caci.run(study, processes=2).runs.equals(results.runs)"))
    NotebookClient(notebook, timeout=600).execute()
    shown = [form for cell in notebook.cells for output in cell.get("outputs", []) for form in output.get("data", {})]
    assert {"text/html", "image/png"} <= set(shown)
    assert (tmp_path / "sweep.pdf").exists()


def test_markets_and_estimated_abilities(tmp_path):
    good = np.arange(80) % 2
    table = {"kind": "table", "data": write_workers(tmp_path, reviews=1, good_reviews=good, ability=good)}
    with pytest.warns(UserWarning, match="100% of the abilities rest on one or two outcomes"):
        observed = api.run(study(table)).runs.query("mechanism == 'baseline'")
    assert (observed["expected_reward"] == observed["hires"]).all()
    market = {"abilities": "estimated", "setting": "online", "drift": "gradual", "costs": "normal", "bids": "flat"}
    ran = api.run(study(table, **market))
    assert (ran.runs["spent"] == ran.runs["hires"]).all()
    assert (ran.runs["expected_reward"] < 0.9 * ran.runs["hires"]).all()
    assert "Measured: a, b, counts of outcomes. Drawn: costs, normal; one price for all" in repr(ran)
    for bad, message in [({"drift": "sudden"}, "only on-line"), ({"abilities": "estimated"}, "needs Yelp")]:
        with pytest.raises(api.InputError, match=message):
            api.run(study(**bad))
