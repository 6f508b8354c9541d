apiVersion: v2
name: lapse
description: Enforces a data retention policy on a PostgreSQL database
version: 0.3.0
appVersion: 0.3.0
# For unhealthyPodEvictionPolicy.
kubeVersion: ">=1.27.0-0"
