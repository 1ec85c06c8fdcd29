"""From a new process to posterior area means, with the parameters' posterior means as JSON."""

import json
import sys

import bayessae

model = bayessae.TwoFold("log(y) ~ x1 + x2", sys.argv[1], area="area", cluster="cluster")
posterior = bayessae.fit(model, engine=sys.argv[3], seed=1)
assert len(posterior.predict(sys.argv[2]).table) == 30
moments = posterior._moments()
print(json.dumps({"means": moments["mean"].to_dict(), "sds": moments["sd"].to_dict()}))
