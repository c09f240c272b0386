package simulation

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/daemon"
	"github.com/starmirror/starmirror/internal/simnet"
	"github.com/starmirror/starmirror/internal/testenv"
)

var (
	seeds     = flag.Int("seeds", 4, "how many seeds the simulation runs")
	firstSeed = flag.Int("first-seed", 1, "the first of them")
)

const (
	tick  = 10 * time.Millisecond
	steps = 150
)

// A simulation is one seeded run. The seed fixes what the network does, though
// not how the daemon's goroutines interleave with it.
type simulation struct {
	*testing.T
	rand     *rand.Rand
	net      *simnet.Network
	relay    *simnet.Relay
	accounts []*simnet.Account
	settings config.Config

	// held has the events that will come late, or again.
	held []simnet.Event
	// unverifiable has the accounts whose current commit their current key may not have signed.
	unverifiable map[*simnet.Account]bool

	daemon *daemon.Daemon
	url    atomic.Pointer[string]
	stop   func()
}

func TestSimulation(t *testing.T) {
	// A seed whose relay is down from the first step serves nothing until the faults end.
	var served atomic.Int64
	t.Cleanup(func() {
		if served.Load() == 0 {
			t.Error("no repo was seen while the faults ran")
		}
	})
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Parallel()
			s := newSimulation(t, uint64(seed))
			s.start()
			stopWatching := watch(t, s.net, func() string { return *s.url.Load() }, tick)
			actions := s.actions()
			for step := range steps {
				a, action := s.accounts[s.rand.IntN(len(s.accounts))], pick(s.rand, actions)
				t.Logf("step %d: %s, %s", step, action.name, a.DID())
				action.do(a)
				time.Sleep(time.Duration(s.rand.IntN(3)) * tick / 2)
			}
			s.heal()
			for _, a := range s.accounts {
				testenv.Eventually(t, func() error {
					err := matches(t.Context(), *s.url.Load(), s.settings.Data, s.relay, a)
					if err != nil {
						h, _ := s.daemon.Store.Head(a.DID())
						h.Commit = nil
						err = fmt.Errorf("%w\nthe truth is %+v\nthe head is %+v", err, a.State(), h)
					}
					return err
				})
			}
			served.Add(int64(stopWatching()))
		})
	}
}

func newSimulation(t *testing.T, seed uint64) *simulation {
	s := &simulation{T: t, rand: rand.New(rand.NewPCG(seed, 0)), settings: config.Default(), unverifiable: map[*simnet.Account]bool{}}
	var err error
	s.net, err = simnet.Start(simnet.Config{Seed: seed, Hosts: 3, Relay: simnet.RelayConfig{CursorNotices: s.chance(30), NoListHosts: s.chance(20)}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.net.Close)
	s.relay = s.net.Relay()
	c := &s.settings
	c.All = s.chance(70)
	for i := range 8 {
		a := s.net.NewAccount(simnet.AccountConfig{Records: s.rand.IntN(40), Curve: simnet.Curve(i % 2), LegacyKeyForm: s.chance(30), Web: i == 0})
		// Without listHosts, an account that is withdrawn before the first listing would rightly stay unknown.
		s.accounts, c.Repos = append(s.accounts, a), append(c.Repos, a.DID())
	}
	c.Data, c.Relay, c.PLC, c.AllowPrivateHosts = t.TempDir(), s.relay.URL(), s.net.PLCURL(), true
	c.Listen, c.AdminListen, c.CacheSize, c.MinFreeDisk = "127.0.0.1:0", "127.0.0.1:0", 8<<20, 0
	c.PLCRate, c.HostRate, c.ArchiveInterval, c.AuditInterval = 1000, 1000, 20*tick, 100*tick
	t.Cleanup(func() { s.stop() })
	return s
}

func (s *simulation) chance(percent int) bool { return s.rand.IntN(100) < percent }

func (s *simulation) start() {
	s.stop = func() {}
	log := zaptest.NewLogger(s.T, zaptest.Level(zap.InfoLevel)).WithOptions(zap.WrapCore(withoutProgress))
	d, err := daemon.Open(s.Context(), s.settings, daemon.Options{Logger: log, Tick: tick})
	if err != nil {
		s.Fatal(err)
	}
	url := d.URL()
	s.url.Store(&url)
	s.daemon, s.settings.ResetCursor = d, false
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- d.Run(ctx) }()
	s.stop = func() {
		cancel()
		if err := <-done; err != nil {
			s.Errorf("the daemon stopped with %v", err)
		}
	}
}

// heal ends every fault. What was lost stays lost, for the mirror to find by itself.
func (s *simulation) heal() {
	s.relay.ClearFaults()
	s.net.PLC().ClearFaults()
	for _, host := range s.net.Hosts() {
		host.ClearFaults()
	}
	for _, a := range s.accounts {
		if s.unverifiable[a] {
			a.WriteRandom(1)
		}
	}
}
