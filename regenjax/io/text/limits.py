"""How large a file, and the chain in it, may be. Each limit is checked before memory is spent.

The limits are round numbers, which guard against a wrong or a hostile file.
"""

MIB = 2**20

MAX_BYTES = 2048 * MIB
"""The most bytes in a file, both as it is stored and once unpacked."""
MAX_RATIO = 250
"""The greatest ratio of unpacked to packed bytes.

Chains pack 4 to 15 times with gzip, and zeros 1,000 times.
"""
RATIO_FREE_BYTES = 64 * MIB
"""An archive may unpack to this much, whatever its ratio."""
MAX_MEMBERS = 100
"""The most entries in one archive."""
MAX_LAYERS = 3
"""The greatest depth of archives within archives. A gzipped tar is two layers."""
MAX_TOML_CHARACTERS = 16 * MIB
"""The most characters in a TOML model."""
MAX_LINE_CHARACTERS = 32 * MIB
"""The most characters on one line of any file."""
MAX_STATES = 10_000_000
"""The most states in a chain that is read."""
MAX_DEGREE = 1_000_000
"""The most transitions out of one state."""


def check_states(count: int, claimant: str) -> None:
    """Refuse a number of states that is past the limit. `claimant` opens the message."""
    if count > MAX_STATES:
        raise ValueError(
            f"{claimant} {count:,} states, and the limit is {MAX_STATES:,}. If that is no "
            "mistake, write the model as an rj.JumpModel, whose states need not be listed."
        )
