"""Turn a genes x samples table, and settle what only such tables have: annotation columns and repeated symbols."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..._inputs.checks import listing
from ..table import Table

_ANNOTATION = re.compile(
    r"(entrez|hugo|hgnc|ensembl|refseq|probe|transcript).*|gene[\W_]*(id|name|symbol|title|type|length)?s?|symbol|name"
    r"|description|chr(om(osome)?)?|start|end|strand|length|biotype|cytoband|locus([\W_]*id)?",
    re.IGNORECASE,
)


def turned(table: Table, notes: list[str]) -> Table:
    """Return the table with one row for each sample."""
    if not table.is_turned:
        is_wordy = table.word_counts > np.count_nonzero(~np.isnan(table.numbers), axis=0)
        is_wordy &= is_wordy[1:].mean() < 0.5 if len(is_wordy) > 1 else False  # or else the samples hold text too
        extra = {j for j, name in enumerate(table.names) if j and (_ANNOTATION.fullmatch(name) or is_wordy[j])}
        if extra:
            notes.append(
                f"Skipped {len(extra)} columns that describe genes: {listing([table.names[j] for j in sorted(extra)])}."
            )
            table = table.columns([j for j in range(len(table.names)) if j not in extra])
        table = table.transposed()
    return _with_each_gene_once(table, notes)


def _with_each_gene_once(table: Table, notes: list[str]) -> Table:
    """Return the table with the mean of each gene's columns.

    The mean depends on no other sample, so prediction can repeat it.
    """
    places = defaultdict(list)
    for j, name in enumerate(table.names):
        places[name].append(j)
    repeated = {name: js for name, js in places.items() if name and len(js) > 1 and not table.word_counts[js].any()}
    if not repeated:
        return table
    numbers = table.numbers.copy()
    for columns in repeated.values():
        values = numbers[:, columns]
        with np.errstate(invalid="ignore"):
            numbers[:, columns[0]] = np.nansum(values, 1) / np.count_nonzero(~np.isnan(values), axis=1)
    notes.append(f"{len(repeated)} names have several rows, which were averaged: {listing(list(repeated))}.")
    later = {j for columns in repeated.values() for j in columns[1:]}
    return replace(table, numbers=numbers).columns([j for j in range(len(table.names)) if j not in later])
