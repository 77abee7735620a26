"""The passes that simplify a merged program. Each comes with its undoing."""

from cvxsliding.splitting.edges import remove_fixed_edges
from cvxsliding.splitting.mirrors import tie_mirrored_columns
from cvxsliding.splitting.signs import fold_split_residuals, join_split_variables
from cvxsliding.splitting.slacks import fold_slacks
from cvxsliding.splitting.squares import fold_squared_slacks
from cvxsliding.splitting.substitution import remove_fixed_columns, substitute_aliases

# An earlier pass can clear the way for a later one.
PASSES = (
    tie_mirrored_columns,
    remove_fixed_edges,
    remove_fixed_columns,
    fold_slacks,
    fold_squared_slacks,
    fold_split_residuals,
    join_split_variables,
    substitute_aliases,
)
