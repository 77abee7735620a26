"""The passes of presolve, in the order in which they run on a merged program."""

from cvxsliding.splitting.domain_boundary import remove_fixed_boundary_rows
from cvxsliding.splitting.slacks import fold_slacks
from cvxsliding.splitting.split_variables import fold_split_residuals, join_split_variables
from cvxsliding.splitting.squared_slacks import fold_squared_slacks
from cvxsliding.splitting.substitution import remove_fixed_columns, substitute_aliases
from cvxsliding.splitting.symmetry import tie_mirrored_columns

# An earlier pass can clear the way for a later one.
PASSES = (
    tie_mirrored_columns,
    remove_fixed_boundary_rows,
    remove_fixed_columns,
    fold_slacks,
    fold_squared_slacks,
    fold_split_residuals,
    join_split_variables,
    substitute_aliases,
)
