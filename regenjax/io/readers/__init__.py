"""A reader for each format of models, and one for recorded cycles.

To add a format, write a module in this folder that defines a `base.Format`, and add that to
`formats.FORMATS`. No other code names it: `rj.load`, the command and the messages all follow that
list. The reader returns a `graph.Graph` for a chain, which is then given its target and start, or
else a finished model. It raises `ValueError` for a faulty file; `regenjax.io.text` has tools that
name the line. This is a whole module, for lines of `from to rate` below the word `arrows`:

    import re

    import numpy as np

    from regenjax.io.readers.base import Format, Sign
    from regenjax.io.readers.graph import Arcs, Graph
    from regenjax.io.readers.options import Options
    from regenjax.io.text.lines import Cursor
    from regenjax.io.text.source import Source

    def read_arrows(source: Source, options: Options) -> Graph:
        cursor = Cursor(source.text)
        cursor.next_line("#")  # the word
        rows = []
        for line in iter(lambda: cursor.next_line("#"), ""):
            if not re.fullmatch("[0-9]+ [0-9]+ [0-9]+([.][0-9]+)?", line):
                raise cursor.fault("expected two states and a rate, as in `0 1 0.25`.")
            rows.append(line.split())
        source_states, dests, rates = np.array(rows, float).reshape(-1, 3).T
        moves = Arcs(source_states.astype(int), dests.astype(int), rates)
        size = 1 + max(moves.source.max(initial=0), moves.dest.max(initial=0))
        return Graph(size=int(size), moves=moves, time="continuous")

    FORMAT = Format(
        name="a file of arrows",
        title="files of arrows",
        read=read_arrows,
        signs={Sign.DECLARATION: lambda clues: clues.opening.splitlines()[:1] == ["arrows"]},
        suffixes=(".arrows",),
    )
"""
