"""Every workload, with its optimal value and the speed-ups that are aimed at."""

from benchmarks import field, workloads

WORKLOADS = workloads.WORKLOADS | field.WORKLOADS
OPTIMA = workloads.OPTIMA | {
    "text_lasso": 0.3038027143,  # rf_sliding at 1e-9; skglm and scikit-learn
    "text_logistic": 8592.883388,  # rf_sliding at 1e-9; skglm
    "text_svm": 8311.60034,  # LIBLINEAR at 1e-10
    "group_lasso": 15.08542975,  # rf_sliding at 1e-9; skglm
    "softmax_classifier": 9190.261294,  # rf_sliding at 1e-9; scikit-learn
    "poisson_raw_units": 0.8512707764,  # rf_sliding at 1e-9 alone
    "quantile_raw_units": 0.2925134932,  # Clarabel and rf_sliding
    "basis_pursuit": 84.22331618,  # rf_sliding; Clarabel and SCS within 1e-7
    "root_lasso": 197.4703877,  # rf_sliding at 1e-9; SCS is 6e-6 above
    "cvar_portfolio": 0.0009316807916,  # HiGHS and Clarabel
    "factor_portfolio": 0.1274288178,  # Clarabel on a rescaled form, which it calls inaccurate
    "control_horizon": 1706.057535,  # PIQP, Clarabel and rf_sliding
    "battery_dispatch": 486113.5234,  # HiGHS and Clarabel
    "transport": 0.5370709959,  # HiGHS at 1e-10
    "tv_inpainting": 232.129513,  # Clarabel and rf_sliding
    "graph_smoothing": 4570.073516,  # SCS and Clarabel
    "monotone_fit": 99767.97228,  # rf_sliding at 1e-9; SciPy's isotonic regression
    "matrix_completion": 4278.028618,  # SCS at 1e-9
    "robust_pca": 1049.12407,  # SCS at 1e-9
    "kelly_portfolio": 0.005322555857,  # SLSQP, with a gap of 1e-10
    "risk_parity": 2.196012857,  # SCS at 1e-9 and Clarabel
    "survey_weights": 10.7617239,  # Clarabel at 1e-10
    "photon_counts": 2371.331325,  # a long SCS run; Clarabel within 2e-8
    "graphical_lasso": 129.2861719,  # SCS at 1e-9
    "nearest_correlation": 1202.480925,  # SCS at 1e-9
    "complex_sensing": 3.268065475,  # a long proximal gradient run
}

# Over the faster of SCS and Clarabel.
CONIC_TARGETS = {
    "quantile_raw_units": 50,
    "basis_pursuit": 25,
    "root_lasso": 80,
    "cvar_portfolio": 20,
    "factor_portfolio": 20,
    "control_horizon": 8,
    "battery_dispatch": 1,
    "transport": 3,
    "tv_inpainting": 1.5,
    "graph_smoothing": 15,
    "monotone_fit": 30,
    "matrix_completion": 8,
    "robust_pca": 3,
    "kelly_portfolio": 30,
    "risk_parity": 5,
    "survey_weights": 30,
    "photon_counts": 3,
    "graphical_lasso": 5,
    "nearest_correlation": 4,
    "complex_sensing": 100,
}
# Over the solver that is written for the model.
SPECIALIST_TARGETS = {
    "lasso": 1.2,
    "text_lasso": 1,
    "text_logistic": 0.7,
    "text_svm": 0.5,
    "group_lasso": 2,
    "softmax_classifier": 2,
}
