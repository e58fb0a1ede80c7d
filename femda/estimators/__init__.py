"""The estimators. They share one solver, so that bounds, missing readings and error bars serve all."""
