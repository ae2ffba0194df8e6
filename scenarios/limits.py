"""Limits on the size of input files. docs/files.md lists them, with the limits that the model sets."""

from ..sim.model.uncertainty import MAX_SCENARIOS

MAX_FILE_BYTES = 200_000_000
MAX_UNPACKED_BYTES = 400_000_000
"""The size of a workbook after decompression."""
MAX_ROWS = MAX_SCENARIOS
MAX_COLUMNS = 100_000
MAX_TABLE_CELLS = 20_000_000
MAX_VALUES = 20_000_000
"""The values in one YAML, JSON or .nfg file."""
MAX_YAML_ENTRIES = 2_500_000
"""Lines and commas, outside long lists of numbers. Each costs the YAML parser about a kilobyte."""
MAX_ALIASED_VALUES = 1_000_000
"""The values that the aliases of a YAML file expand to."""
MAX_NESTING = 40
MAX_FORMULA_CHARACTERS = 1_000_000
