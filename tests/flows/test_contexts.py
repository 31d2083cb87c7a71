"""Natural units and categories in studies and campaigns. The crowds are generated."""

import json

import numpy as np
import pandas as pd

STUDY = """
repeats = 2
[datasets.d]
kind = "table"
path = "crowd.csv"
{declared}
[[experiments]]
name = "e"
dataset = "d"
setting = "online"
mechanisms = ["adaptive", "thompson", "caci", "cheapest"]
budgets = [2000]
k = 5
{picked}
"""


def write_study(folder, declared="", picked=""):
    """Every other of 30 towns is able, so that no order of their names helps."""
    rng = np.random.default_rng(0)
    town = rng.integers(30, size=20_000)
    crowd = {"worker_id": range(len(town)), "town": [f"t{one:02}" for one in town], "ability": 0.1 + town % 2 * 0.7}
    crowd |= {"metres": rng.integers(100, 5001, len(town)), "context_broken": ["1"] * (len(town) - 1) + ["x"]}
    pd.DataFrame(crowd).to_csv(folder / "crowd.csv", index=False)
    (folder / "s.toml").write_text(STUDY.format(declared=declared, picked=picked))


def test_a_study_learns_unordered_categories_and_says_what_it_inferred(caci, tmp_path):
    write_study(tmp_path, 'contexts = ["town", "metres"]')
    said = caci("run", "s.toml", "--out", "out").err
    scales = json.loads((tmp_path / "out" / "manifest.json").read_text())["datasets"]["d"]["scales"]
    assert scales == ["town=" + "|".join(f"t{one:02}" for one in range(30)), "metres=100:4999"]
    assert ", ".join(scales) in said
    reward = pd.read_csv(tmp_path / "out" / "results.csv").groupby("mechanism")["expected_reward"].mean()
    assert reward["adaptive"] > reward["thompson"] > 1.25 * reward["cheapest"]


def test_only_the_contexts_in_use_are_checked_and_a_new_range_gives_new_rows(caci, tmp_path):
    write_study(tmp_path)
    assert "line 20001: context_broken is 'x'" in caci("run", "s.toml", "--out", "out", status=2).err
    rows = []
    for declared in ("", 'contexts = ["metres=0:20000", "broken"]'):
        write_study(tmp_path, declared, 'contexts = ["metres"]')
        caci("run", "s.toml", "--out", "out")
        rows.append(pd.read_csv(tmp_path / "out" / "results.csv").query("mechanism == 'thompson'")["reward"].tolist())
    assert rows[0] != rows[1]


def test_too_many_contexts(caci, tmp_path):
    write_study(tmp_path)
    crowd = pd.DataFrame({"worker_id": range(9), "ability": 1} | {f"context_{at}": 0 for at in range(17)})
    crowd.to_csv(tmp_path / "crowd.csv")
    assert "17 contexts; the limit is 16" in caci("run", "s.toml", "--out", "out", status=2).err


def test_a_campaign_learns_a_category(caci, tmp_path):
    terms = ["--budget", 900, "--k", 4, "--bid-max", 1, "--contexts", "battery=0:100,phone=basic|mid|flagship"]
    caci("campaign", "init", "c", *terms)
    phones = ["basic", "Mid", "flagship", "", "other"] * 4
    for day in range(15):
        ids = [f"{day}-{at}" for at in range(20)]
        prices = [f"${0.4 + (at * 7 + day) % 20 / 200:.2f}" for at in range(20)]
        bids = pd.DataFrame({"worker_id": ids, "bid": prices, "Battery": "90%", "phone": phones}).set_index("worker_id")
        bids.to_excel(tmp_path / "bids.xlsx")
        caci("campaign", "hire", "c", "bids.xlsx", "--round", day, "--out", "offers.csv")
        hired = bids.loc[pd.read_csv(tmp_path / "offers.csv")["worker_id"], "phone"]
        (hired == "Mid").astype(int).rename("reward").to_csv(tmp_path / "rewards.csv")
        caci("campaign", "observe", "c", "rewards.csv", "--round", day)
    assert hired.tolist() == ["Mid"] * 4


def test_a_campaign_says_when_the_crowd_has_changed(caci, tmp_path):
    caci("campaign", "init", "c", "--budget", 9000, "--k", 50, "--bid-max", 1, "--contexts", "a")
    rng, said = np.random.default_rng(0), []
    for day in range(12):
        bids = pd.DataFrame({"worker_id": rng.choice(400, 100, replace=False), "bid": 0.5, "a": rng.random(100)})
        bids.to_csv(tmp_path / "bids.csv", index=False)
        caci("campaign", "hire", "c", "bids.csv", "--round", f"d{day}", "--out", "offers.csv")
        rewards = (rng.random(50) < (0.9 if day < 8 else 0.1)).astype(int)
        pd.read_csv(tmp_path / "offers.csv").assign(reward=rewards).to_csv(tmp_path / "rewards.csv", index=False)
        said.append("has changed" in caci("campaign", "observe", "c", "rewards.csv", "--round", f"d{day}").out)
    assert said == [day == 8 for day in range(12)]
    assert json.loads(caci("campaign", "status", "c", "--json").out)["changed_in"] == "d8"
