"""A reader for each format of models, and one for recorded cycles.

To add a format, write a module in this folder that defines a `base.Format`, and add that to
`formats.FORMATS`. Nothing else names it: `rj.load`, the command and the messages all follow that
list. The reader returns a `graph.Graph` for a chain, which is then given its target and start, or
else a finished model. It raises `ValueError` for a faulty file; `regenjax.io.text` has tools that
name the line. This is a whole module, for lines of `from to rate` below the word `arrows`:

    def read_arrows(source: Source, options: Options) -> Graph:
        rows = np.loadtxt(source.text.splitlines()[1:], ndmin=2)
        ends = rows[:, :2].astype(int)
        moves = Moves(source=ends[:, 0], dest=ends[:, 1], value=rows[:, 2])
        return Graph(size=int(ends.max()) + 1, moves=moves, time="continuous")

    FORMAT = Format(
        name="a file of arrows",
        title="files of arrows",
        read=read_arrows,
        signs={Evidence.DECLARATION: lambda clues: clues.opening.startswith("arrows")},
        suffixes=(".arrows",),
    )
"""
