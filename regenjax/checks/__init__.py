"""Every reason to warn of a result.

A call gathers *evidence*, in records such as `run.Run`, and hands it to `every.warnings_about`. A
*check* is a function that takes one kind of evidence, and yields the text of each warning that it has.

To add a check:

1. Write the function beside the record that it reads. Its text says what is wrong, and what to do.
2. Add a row to `every.CHECKS`, whose key becomes the warning's public `kind`.

Every call that gathers that record then runs it. Give the kind a row in the table of warnings in
docs/choosing.md too, which a test compares with `CHECKS`.

| When | Records |
|---|---|
| Before any cycle is run | `sampler.Setup`, `regeneration.Claim` |
| After choosing or tuning a sampler | `sampler.Tuned`, `sampler.Unsettled`, `sampler.Hurried` |
| After a run | `run.Run`, `run.Weights`, the others in `run`, and `draws.Draws` |
| At each question to a result | `answer.Answer`, `answer.TimedAnswer` |
| After a study or a sensitivity | those in `gaps` |

A check that needs a fact which no record holds also needs a change in each call that is to gather it.
"""
