"""Runs under the suite's Python 2.7: `suite.py cases` lists its cases, and anything else goes to wstest."""

import functools
import json
import sys

from autobahntestsuite import case, caseset, fuzzing, wstest  # type: ignore[import-not-found]

if sys.argv[1:] == ["cases"]:
    cases = caseset.CaseSet(
        case.CaseSetname, case.CaseBasename, case.Cases, case.CaseCategories, case.CaseSubCategories
    )
    print(json.dumps(cases.parseSpecCases({"cases": ["*"]})))
else:
    # wstest listens on every interface, whatever the URL in its spec says.
    fuzzing.listenWS = functools.partial(fuzzing.listenWS, interface="127.0.0.1")
    wstest.run()
