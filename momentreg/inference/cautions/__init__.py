"""Why a p-value may be wrong in this sample: figures about a fit, and one table of rules."""
