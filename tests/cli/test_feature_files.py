"""`--features`, and `torch-slp suggest`."""

import pytest

from torch_slp._cli.main import main

EDGES = "source,target\na,b\nb,c\nd,e\ne,f\ng,h\n"
ROWS = ["h,9.1,0", "a,1,1", "b,1.2,1", "c,0.9,1", "d,9,0", "e,8.5,", "f,9.5,0", "g,9,0", "z,1,1"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "edges.csv").write_text(EDGES)
    (tmp_path / "labels.csv").write_text("node,label\na,small\nd,large\n")

    def run(features, *arguments):
        (tmp_path / "x.csv").write_text(features)
        status = main([*arguments, "--features", "x.csv"])
        out, err = capsys.readouterr()
        return status, [line.split(",") for line in out.splitlines()[1:]], err

    return run


@pytest.mark.parametrize("header", ["node,size,flag\n", "who,size,flag\n", ",size,flag\n", ""])
def test_features_label_every_node(command, header):
    status, rows, _ = command(header + "\n".join(ROWS), "classify", "edges.csv", "labels.csv")
    assert status == 0
    assert sorted(row[0] for row in rows if row[1] == "small") == [*"abcz"]
    assert sorted(row[0] for row in rows if row[1] == "large") == [*"defgh"]


@pytest.mark.parametrize(
    ("features", "message"),
    [
        ("node,size\na,1\na,2\n", "one row for node 'a'"),
        ("node,size,town\na,1,Oslo\nb,2,Rome\n", "--feature"),
        ("node,size\na,1\nb,x\n", "'x'"),
        ("size,who\n1,a\n2,b\n", "--features-node"),
    ],
)
def test_bad_features(command, features, message):
    status, _, err = command(features, "classify", "edges.csv", "labels.csv")
    assert status == 1 and message in err


def test_suggest(command):
    features = "\n".join(ROWS)
    status, rows, _ = command(features, "suggest", "edges.csv", "--budget", "2")
    assert status == 0 and sorted(node in "abcz" for (node,) in rows) == [False, True]
    _, rows, _ = command(features, "suggest", "edges.csv", "labels.csv", "--budget", "7")
    assert sorted(node for (node,) in rows) == [*"bcefghz"]


def test_regress_leaves_the_label_out_of_one_table(command, tmp_path):
    rows = [f"{node},{size},{2 * size + 1}" for size, node in enumerate("abcdefg")]
    table = "\n".join(["node,size,price", *rows, "h,10,"])
    flags = ("--label", "price", "--plot", "map.png")
    status, rows, err = command(table, "regress", "edges.csv", "x.csv", *flags)
    assert status == 0 and "one global model" in err and (tmp_path / "map.png").exists()
    assert [float(cell) for cell in rows[-1][1:4]] == pytest.approx([21, 1, 2])
    assert rows[-1][4:] == ["false", "true", "2"]


def test_regress_predicts_the_nodes_that_only_the_features_name(command, tmp_path):
    (tmp_path / "values.csv").write_text("node,value\na,2\nd,18\nh,18.2\n")
    flags = ("--feature", "size", "--lam", "1", "--penalty", "l2")
    features = "node,size,flag\n" + "\n".join(ROWS)
    status, rows, _ = command(features, "regress", "edges.csv", "values.csv", *flags)
    assert status == 0 and rows[-1][0] == "z" and float(rows[-1][1]) == pytest.approx(2)
    status, _, err = command(features, "regress", "edges.csv", "labels.csv")
    assert status == 1 and "expected numbers to regress" in err
