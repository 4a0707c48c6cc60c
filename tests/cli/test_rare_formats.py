"""Corners of the graph formats, and of the output's quoting."""

from pathlib import Path

import pytest

from torch_slp._cli.main import main

GEXF = """<gexf xmlns="http://www.gexf.net/1.2draft" version="1.2"><graph>
<attributes class="edge"><attribute id="0" title="weight" type="double"><default>5</default>
</attribute></attributes><nodes><node id="a"/><node id="b"/><node id="c"/></nodes><edges>
<edge source="a" target="b"><attvalues><attvalue for="0" value="2"/></attvalues></edge>
<edge source="b" target="c"/></edges></graph></gexf>"""


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(edges, labels="node,label\na,red\nc,blue\n"):
        Path("edges").write_text(edges)
        Path("labels").write_text(labels)
        return main(["solve", "edges", "labels"]), *capsys.readouterr()

    return run


def test_a_default_weight_of_gexf(solve):
    assert "b,blue" in solve(GEXF)[1]


def test_an_apostrophe_in_pajek(solve):
    status, out, _ = solve("*Vertices 3\n1 a\n2 O'Brien\n3 c\n*Edges\n1 2 3\n2 3 1\n")
    assert status == 0 and "O'Brien,red" in out


@pytest.mark.parametrize(
    ("kind", "edges"),
    [("TGF", "1 a\n2 b\n3 c\n#\n1 2\n2 3\n"), ("LGL", "# a\nb 0.5\n# b\nc 1.5\n")],
)
def test_formats_that_are_refused_by_name(solve, kind, edges):
    status, _, err = solve(edges)
    assert status == 1 and kind in err


def test_a_name_with_a_semicolon_is_quoted(solve):
    assert '"a;=1+1"' in solve('source,target\na,c\nc,"a;=1+1"\n')[1]
