from torchioc.pipeline.estimation import estimate


def run_method(method, problem):  # type: ignore  # noqa
    return estimate(method, [problem])[0]
