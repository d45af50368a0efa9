"""Section 6.2, and its part of Appendix B.

    model, stein          The factor model, and the measure of a sample in Table 3
    experiments           One replicate of each method
    results, plots        Tables 3 and 5, with their columns and layout; Figures 2 to 5
    gold                  The gold standard's settings

The rest is ours. Each study has a file for one replicate, and a file that runs and shows many:

    reference, bias       The true evidences, and each method's error
    adaptation, causes    What biases the adaptive methods
    contest_run, contest  Tempering with a shorter walk, and a contest that released notebooks use
    user_table/           Reads a table of the reader's own, in place of the exchange rates
"""

from nsmc_lib.paper.factor_analysis.adaptation import SMC_VARIANTS, smc_variants
from nsmc_lib.paper.factor_analysis.experiments import factor_nested_smc, factor_ns, factor_tempered
from nsmc_lib.paper.factor_analysis.model import FactorAnalysis, exchange_rates
from nsmc_lib.paper.factor_analysis.stein import kernel_stein_discrepancy
from nsmc_lib.paper.factor_analysis.user_table.standardised import standardised_table
