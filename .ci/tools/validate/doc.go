// Package validate has tests that read the files in deploy/ with the parsers and
// types of Kubernetes, BuildKit and Grafana. "make check-deploy" runs them.
package validate
