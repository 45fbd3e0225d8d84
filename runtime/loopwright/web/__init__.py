"""The operator's page, its HTTP interface and the metrics: a thin layer over `service.instance.Instance`."""
