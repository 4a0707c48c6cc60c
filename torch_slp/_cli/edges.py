"""Reading a graph, in whichever format it is."""

import argparse
import re

from .edge_table import read_delimited
from .graphml import read_graphml
from .market import read_matrix_market
from .messages import InputError
from .named import NamedGraph
from .networks import read_network, recognise
from .sheets import read_file

_GEODA = rb"0 \d+ \S+ [A-Za-z_]\w* *\n\S+ +\d+( +[\d.e+-]+)? *\n"


def read_edges(args: argparse.Namespace) -> NamedGraph:
    text = read_file(args.edges, args.encoding, args.edges_sheet, "--edges-sheet")
    named = args.edges.suffix.lower() in (".gal", ".gwt", ".kwt")
    if (named or re.match(_GEODA, text.data)) and args.edges_header is None:
        cause = (
            "GeoDa's weights (.gal, .gwt) are not supported. Convert them with "
            "libpysal.io.open(NAME).read().to_adjlist().to_csv(OUT, index=False)"
        )
        raise InputError(args.edges, None, cause)
    head = b"" if text.rewritten else text.data[: 2**16].lstrip()
    if re.match(rb"(?i)%+ ?matrixmarket", head):
        return read_matrix_market(args.edges, text.data, args.weight)
    if kind := recognise(head):
        return read_network(args.edges, text.data, kind, args.weight)
    if head.lower().startswith((b"<?xml", b"<graphml", b"<!")):
        return read_graphml(args.edges, text.data, args.weight)
    return read_delimited(args, text)
