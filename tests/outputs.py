"""What a fitted model can report, by name. The files in tests/saved use these names."""

import numpy as np

OUTPUTS = {
    "predict": lambda model, X: model.predict(X),
    "probabilities": lambda model, X: model.predict_proba(X),
    "decision": lambda model, X: model.decision_function(X),
    "contributions": lambda model, X: model.predict_contributions(X),
    "parts": lambda model, X: model.predict_parts(X),
    "terms": lambda model, X: list(model.predict_terms(X).values()),
    "gradient": lambda model, X: np.nan_to_num(model.predict_gradient(X)),
    "std": lambda model, X: model.predict(X, return_std=True)[1],
    "covariance": lambda model, X: model.predict(X, return_cov=True)[1],
    "interval": lambda model, X: model.predict_interval(X),
    "adaptive_interval": lambda model, X: model.predict_interval(X, adaptive=True),
    "coef": lambda model, _: model.coef_,
    "feature_coef": lambda model, _: model.feature_coef_,
    "dual_coef": lambda model, _: model.dual_coef_,
    "coef_std": lambda model, _: model.coef_std_,
    "coef_interval": lambda model, _: model.coef_interval(),
    "intercept": lambda model, _: model.intercept_,
    "noise": lambda model, _: model.noise_std_,
    "threshold": lambda model, _: model.huber_threshold_,
    "importances": lambda model, _: model.feature_importances_,
    "scores": lambda model, _: model.cv_results_["mean_test_score"],
}


def basic_outputs(model):
    """The names that every version of an adaptive or two-step model has, given how it was fitted."""
    by_attribute = {
        "coef_": {"coef", "intercept"},
        "coef_std_": {"std", "coef_std", "noise"},
        "cv_results_": {"scores"},
        "predict_interval": {"interval"},
    }
    names = {"probabilities" if hasattr(model, "classes_") else "predict", "parts"}
    return names.union(*(more for attribute, more in by_attribute.items() if hasattr(model, attribute)))
