package admin

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/config"
)

func TestWhoIsAdmitted(t *testing.T) {
	open := config.Config{AdminListen: "127.0.0.1:2591"}
	locked := config.Config{AdminListen: "127.0.0.1:2591", AdminToken: "sesame"}
	exposed := config.Config{AdminListen: ":2591", AdminToken: "sesame"}
	careless := config.Config{AdminListen: "0.0.0.0:2591"}
	const (
		own    = "http://127.0.0.1:2591"
		bearer = "Authorization: Bearer sesame"
	)
	for _, c := range []struct {
		name     string
		settings config.Config
		request  string
		headers  []string
		want     int
	}{
		{"a command", open, "POST " + own + "/api/repo/add", nil, 200},
		{"localhost through a tunnel", open, "GET http://LocalHost:9000/", nil, 200},
		{"IPv6 loopback", open, "GET http://[::1]:2591/", nil, 200},
		{"a rebound name", open, "GET http://rebound.test:2591/api/status", []string{"Sec-Fetch-Site: same-origin"}, 403},
		{"a name that starts like loopback", open, "GET http://127.0.0.1.rebound.test/metrics", nil, 403},
		{"a name that starts like localhost", open, "GET http://localhost.rebound.test/metrics", nil, 403},
		{"a rebound name with the token", locked, "GET http://rebound.test/", []string{bearer}, 403},

		{"the dashboard's button", open, "POST " + own + "/api/repo/add", []string{"Sec-Fetch-Site: same-origin", "Origin: " + own}, 200},
		{"an old browser's button", open, "POST " + own + "/api/repo/add", []string{"Origin: " + own}, 200},
		{"another site's form", open, "POST " + own + "/api/repo/add", []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"}, 403},
		{"the public page's port", open, "POST " + own + "/api/repo/add", []string{"Sec-Fetch-Site: same-site"}, 403},
		{"another port in an old browser", open, "POST " + own + "/api/repo/add", []string{"Origin: http://127.0.0.1:2590"}, 403},
		{"a sandboxed page", open, "POST " + own + "/api/repo/add", []string{"Origin: null"}, 403},
		{"another site's image", open, "GET " + own + "/debug/pprof/profile", []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: image"}, 403},
		{"another site's frame", open, "GET " + own + "/", []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: iframe"}, 403},
		{"a link to the dashboard", open, "GET " + own + "/", []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"}, 200},
		{"another site with a saved password", exposed, "POST http://mirror.test/api/backup", []string{bearer, "Origin: http://other.test"}, 403},

		{"no token", locked, "GET " + own + "/metrics", nil, 401},
		{"a bearer token", locked, "GET " + own + "/metrics", []string{"Authorization: bearer sesame"}, 200},
		{"part of the token", locked, "GET " + own + "/metrics", []string{"Authorization: Bearer sesam"}, 401},
		{"the token as a password", locked, "GET " + own + "/", []string{"Authorization: Basic bWU6c2VzYW1l"}, 200},
		{"a wrong password", locked, "GET " + own + "/", []string{"Authorization: Basic bWU6bm8="}, 401},
		{"any name off loopback", exposed, "GET http://mirror.test/metrics", []string{bearer}, 200},
		{"no token off loopback", exposed, "GET " + own + "/metrics", nil, 401},
		{"off loopback with no token set", careless, "GET " + own + "/metrics", []string{"Authorization: Bearer "}, 403},

		{"a liveness probe", locked, "GET http://pod.test/healthz", nil, 200},
		{"a readiness probe", exposed, "GET http://pod.test/readyz", nil, 200},
		{"a path through a probe's", locked, "GET " + own + "/healthz/../metrics", nil, 401},
	} {
		method, target, _ := strings.Cut(c.request, " ")
		r := httptest.NewRequest(method, target, nil)
		for _, header := range c.headers {
			name, value, _ := strings.Cut(header, ": ")
			r.Header.Set(name, value)
		}
		got := 200
		if refusal := admit(c.settings, r); refusal != nil {
			got = refusal.status
		}
		if got != c.want {
			t.Errorf("%s: status %d, want %d", c.name, got, c.want)
		}
	}
}
