// Package admin is the operator's side of a daemon: health probes, metrics,
// profiles, the JSON API behind the commands, and the dashboard.
//
// The exported reply types are the API's wire format, which the commands decode.
// docs/admin.md describes it.
package admin
