import json
import re

import pandas as pd
import pytest
from click.testing import CliRunner

import rainfield as rf
from rainfield.cli import main
from tests.conjugate import make_fit, make_storm

QUICK = "--model rounded-gauge --set random_effect=false --draws 14 --tune 2 --seed 1 --cores 1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rf.save(make_storm(gauges=4, step=0.6), "storm.nc")
    return tmp_path


def run(line, *more):
    result = CliRunner().invoke(main, [*line.split(), *more], catch_exceptions=False)
    assert "Traceback" not in result.output
    return result


def test_validate_prints_json_alone_on_standard_output(folder):
    result = run(f"validate storm.nc --leave-out gauges --folds 2 --json -o scores.csv {QUICK}")
    printed = json.loads(result.stdout)
    assert printed["rmse"] > 0 and printed["crps"] > 0 and 0 <= printed["coverage_90"] <= 1
    assert "NOT converged" in result.stderr
    table = pd.read_csv(folder / "scores.csv")
    assert table["forecast"].tolist() == [
        "model",
        "radar",
        "persistence",
        "gauges alone",
        "mean-field bias",
        "KED",
    ]
    assert table["rmse"][0] == pytest.approx(printed["rmse"])
    for score in ("merged_rmse_scans", "merged_rmse_totals", "merged_volume", "volume"):
        assert table[score][0] == pytest.approx(printed[score])


def test_compare_prints_a_table_and_draws_a_plot(folder):
    for name, sd in (("wide", 0.9), ("right", 0.3)):
        rf.save(make_fit(make_storm(), sd=sd, draws=30)[0], f"{name}.nc")
    result = run("compare wide.nc right.nc -o plot.png -o table.csv")
    assert re.search("PSIS-LOO +right", result.stdout)
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    printed = json.loads(run("compare wide.nc right.nc --json").stdout)
    assert [row["fit"] for row in printed["table"]] == pd.read_csv("table.csv")["fit"].tolist()


def test_compare_leads_with_gauges_left_out(folder):
    storm = rf.open_storm("storm.nc")
    run_sizes = {"draws": 40, "tune": 10, "cores": 1, "random_seed": 1, "progressbar": False}
    for name, settings in (("wild", {"noise_variance": 9.0}), ("plain", {})):
        model = rf.models.rounded_gauge(storm, random_effect=False, **settings)
        rf.save(rf.fit(model, **run_sizes), f"{name}.nc")
    brief = run("compare wild.nc plain.nc --no-refit --ranking ranks.csv").stdout
    lines = brief.splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 100 and "WAIC" not in brief
    weights = re.search(r"--weights (\S+)", brief)[1]
    assert "Wrote" in run(f"merge wild.nc plain.nc --weights {weights} -o mixed.nc").stdout
    text = run("compare wild.nc plain.nc --no-refit --verbose").stdout
    assert text.index("gauges left out") < text.index("conditional on the field")
    ranking = json.loads(run("compare wild.nc plain.nc --no-refit --json").stdout)["ranking"]
    assert [row["fit"] for row in ranking] == ["plain", "wild"]
    assert pd.read_csv("ranks.csv")["crps"].tolist() == pytest.approx([r["crps"] for r in ranking])


def test_validate_and_sweep_take_several_storms_and_models(folder):
    rf.save(make_storm(gauges=4, step=0.6, seed=1), "second.nc")
    both = f"storm.nc second.nc --folds 2 {QUICK}"
    printed = json.loads(run(f"validate {both} --json -o each.csv").stdout)
    assert [(row["fit"], row["storms"]) for row in printed["ranking"]] == [("rounded-gauge", 2)]
    assert set(pd.read_csv("each.csv")["storm"]) == {"storm", "second"}
    text = run(f"sweep {both} --leave-out gauges --vary radar_floor=1 -o out").stdout
    assert text.startswith("The lowest CRPS") and len(pd.read_csv("out/by_storm.csv")) == 2
    refused = run(f"sweep storm.nc --model spectral --vary radar_floor=1 -o out {QUICK}")
    assert "cannot rank different models" in refused.stderr


def test_sweep_reads_ranges_and_priors_and_reports_failures(folder):
    vary = ["--vary", "intercept=Normal(0, 5),Nonsense(1)", "--vary", "rounded-steps=3..3"]
    result = run(f"sweep storm.nc -o out --rank-by dic-variance {QUICK}", *vary)
    table = pd.read_csv(folder / "out" / "ranking.csv")
    assert table["intercept"].tolist() == ["Normal(0, 5)", "Nonsense(1)"]
    assert table["rounded_steps"].tolist() == [3, 3] and "Nonsense" in table["error"][1]
    assert result.exit_code == 0 and "1 of 2 combinations failed" in result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare storm.nc", "is not a fit"),
        ("compare absent.nc", "no file"),
        ("compare storm.nc -o storm.nc", "overwrite the input"),
        ("compare storm.nc -o table.doc", "End the name in .csv"),
        ("validate storm.nc --model nope", "Unknown model"),
        ("validate storm.nc --leave-out future --origins noon", "as times"),
        ("validate storm.nc -o absent/scores.csv", "no folder"),
        ("sweep storm.nc -o out --vary mean=1,,2", "not a list"),
        ("sweep storm.nc -o out --vary imputed_steps=3..1", "not a list"),
        ("sweep storm.nc -o storm.nc --vary mean=1,2", "Cannot write"),
    ],
)
def test_bad_input_gets_a_message(line, message):
    result = run(line)
    assert result.exit_code != 0 and message in result.stderr
