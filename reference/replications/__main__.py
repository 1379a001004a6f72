from reference import replications, runner

runner.main(replications)
