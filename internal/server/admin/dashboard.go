package admin

import (
	"embed"
	"io/fs"
	"net/http"
	"time"

	"github.com/starmirror/starmirror/internal/server/assets"
	"github.com/starmirror/starmirror/store"
)

//go:embed dashboard.html static
var dashboardFiles embed.FS

const (
	dashboardPolicy  = assets.Policy + "; script-src 'self'; connect-src 'self'"
	shownHosts       = 5
	shownDivergences = 8
)

type dashboard struct {
	Status
	RateChart, LagChart chart
	Slowest, Failing    []Host
	Recent              []store.Divergence
	DivergenceCount     int64
	Uptime              time.Duration
	// DiskPercent is the store's share of itself and the free space.
	DiskPercent int64
	PublicURL   string

	// Query is what the operator asked to see. It gives a DID and its Facts, or a Problem.
	Query, DID, Problem string
	Facts               []Fact
}

func (s *Server) registerDashboard() {
	static, _ := fs.Sub(dashboardFiles, "static") // fails only for a malformed name
	assets.Register(s.mux, static)
	page := assets.Templates(dashboardFiles, "dashboard.html").Lookup("dashboard.html")
	s.mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		d, err := s.dashboard(r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		assets.Render(w, http.StatusOK, dashboardPolicy, page, d)
	})
}

func (s *Server) dashboard(r *http.Request) (d dashboard, err error) {
	hosts := s.hosts()
	d = dashboard{Status: s.status(), Slowest: hosts.slowest(shownHosts), Failing: hosts.failing(shownHosts)}
	d.RateChart, d.LagChart = charts(s.history.all())
	d.DivergenceCount, d.Uptime = sum(d.Divergences), time.Since(d.Started).Truncate(time.Second)
	if disk := d.Disk; disk.FreeBytes > 0 {
		d.DiskPercent = 100 * disk.StoreBytes / (disk.StoreBytes + disk.FreeBytes)
	}
	// Elsewhere, a proxy or a port mapping may stand between the browser and that address.
	if listen := s.cfg.Settings.Listen; isLoopback(listen) && isLoopback(r.Host) {
		d.PublicURL = "http://" + listen + "/"
	}

	if d.Query = r.URL.Query().Get("id"); d.Query != "" {
		repo, err := s.showRepo(r)
		if err != nil {
			d.Problem = err.Error()
		} else {
			d.DID, d.Facts = repo.DID, repo.Facts()
		}
	}
	d.Recent, err = s.cfg.Store.Divergences("", 0, shownDivergences)
	return d, err
}
