# Tools are pinned here and not in go.mod, so that library users don't inherit them.
GOLANGCI_LINT_VERSION := v2.15.0
NFPM_VERSION          := v2.48.0
VERSITYGW_VERSION     := v1.8.0
