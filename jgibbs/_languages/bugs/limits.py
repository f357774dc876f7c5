"""How large a model may be. Each limit is far above real models, and is checked before the memory is taken."""

LONGEST_MODEL = 1_000_000  # characters
LARGEST_DATA_FILE = 500_000_000  # bytes
MOST_RELATIONS = 5_000
DEEPEST_EXPRESSION = 60
DEEPEST_LOOPS = 12
MOST_AXES = 12
MOST_NODES = 20_000_000  # in all variables together
MOST_READS = 50_000_000  # by one expression, over all the turns of its loops
MOST_LENGTHS = 200  # that a vector may have in one relation, where it cannot be padded
