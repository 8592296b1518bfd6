"""Every constant of ``M="auto"`` and of recycling's budget, with what it was measured on.

"The workloads" are the 25 systems of ``make bench ARGS=regret``, on two cores of an AMD EPYC. Costs count
visits, calls and steps, whose seconds are in `kernels.costs`. The factor states its own in `factor.size`.
"""

# The rule.
DOUBT = 1.25  # A purchase must promise this gain, since a change of M restarts CG. The workloads.
OVERRULE = 4  # Spending so many times a rung's cost overrules advice. Edge elements; space-time fields.
RETURN_DOUBT = 2  # A rung that was left must promise this gain, since CG's forecasts grow as it goes on.
TRIAL_CALLS = 450  # Trying a rung and leaving it costs so many array operations. Public matrices.
PATIENCE = 4  # Times n steps. CG needs at most n without rounding, so M is then losing to that,
LEAST_PATIENCE = 500  # which leaves a successor half of the least default `maxiter`.

# The forecast, on Jacobi's steps in the workloads and in diffusion with smooth and rough loads.
FORESIGHT = 16  # It sees at most so many times the steps taken. Laplacians reach about 10.
SHARE_OF_BOUND = 0.8  # CG takes about this share of the steps that its classical bound allows.
STILL_GROWING = 1.85  # Doubling the steps multiplies √κ by 2 on matting, and by 1.7 where the bound holds.
FEW_STEPS_PER_DIGIT = 4  # Nyström needs about so many, and Jacobi seldom fewer. Public matrices.
LEAST_BUDGET = 4  # Fewer steps show no rate.
BUDGET_GROWTH = 1.15  # The steps grow so much between looks.
DIGITS_OF_WHOLE_SOLVE = 6  # For fewer, a load need not reach the slow modes that A's structure shows.

# Multigrid, on the workloads.
SETUP_CALLS = 1500  # Nyström is charged as many.
SETUP_VISITS = 200  # For each entry of A.
STEPS_PER_DIGIT = 8  # On diffusion, a digit costs as much as so many steps with Jacobi.
MULTIGRID_RISK = 1.4  # The factor's cost is surer, so it wins unless it costs so much more. Power grids.
WIDE_PENALTY = 2  # A graph that is wider than a mesh has dense coarse levels. Barabási–Albert graphs.
FOUND_MODES_SLOWDOWN = 8  # The slow modes are not constants, but it can find them. Elasticity.
WRONG_MODES_SLOWDOWN = 20  # It cannot. Plates, edge elements and pose graphs.
RISK_PER_SHARE = 5  # Of positive couplings, in what passes for diffusion. Matting and splines.
FEW_POSITIVE = 0.02  # With more couplings positive,
MANY_NEGATIVE = 0.1  # and more row sums negative, A is no diffusion. Quadratic tetrahedra reach 0.04.

# Nyström, on a Gaussian kernel of 8,000 points.
NYSTROM_FROM = 1500  # Rows. Below, its block has over a tenth of the columns of A.
EVEN_DIAGONAL = 10  # It does not scale A, so the diagonal may vary by only so much.

# The factor.
GUESS_WITH_HUBS = 4  # Hubs spoil the guess at its size, and this times its least cost stands in. Pedigrees.

# A Solver.
SOLVES_OF_REHEARSAL = 16  # It exists to be used again, and chooses as if for so many solves.

# Recycling, on the sequences of ``make bench ARGS=recycling``.
RECYCLING_SHARE = 0.08  # Of what a plain Solver would cost. It may risk that, beyond what it has saved.
RECYCLING_CALLS = 120  # It adds so many to a solve, and to a search for each mode. An answer takes half.
RECYCLING_IS_FREE_BELOW = 5000  # Rows. Such a solve takes milliseconds, and the user has asked to recycle.
