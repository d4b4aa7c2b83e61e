"""Models whose extreme over the parameters is a narrow peak.

The parameters act through one height, a landscape of trends and peaks, and the answer rises with
that height. So the true bounds come from searches in one or two dimensions that know each peak.
"""
