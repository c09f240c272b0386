package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/urfave/cli/v3"
	"go.uber.org/zap"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/daemon"
	"github.com/starmirror/starmirror/internal/simnet"
)

const (
	demoAccounts = 300
	demoRate     = 100   // commits a second
	demoLoss     = 0.005 // the share of them that never reaches the firehose
	// demoPatience is how long the mirror may take to equal its source once the writes have ended.
	demoPatience = 90 * time.Second
)

func demoCommand() *cli.Command {
	return &cli.Command{
		Name:  "demo",
		Usage: "run the daemon against a simulated network, with no internet and no set-up",
		Description: `A few hundred simulated accounts write records, and now and then a commit is lost.
The data is kept in a temporary folder, which is removed at the end.

With --duration the demo ends by itself, compares every repo with its source, and
exits 0 only if all are equal.`,
		Flags: append([]cli.Flag{
			&cli.StringFlag{Name: "duration", Usage: "write for `DUR`, such as 10s, then check every repo", DefaultText: "until Ctrl-C"},
		}, config.DemoFlags()...),
		Action: demo,
	}
}

func demo(ctx context.Context, cmd *cli.Command) error {
	settings, duration, err := demoSettings(cmd)
	if err != nil {
		return &usageError{err: err}
	}
	network, err := simnet.Start(simnet.Config{Seed: 1, Hosts: 4, History: 1, WallClock: true, Relay: simnet.RelayConfig{Window: 20_000}})
	if err != nil {
		return err
	}
	defer network.Close()
	accounts := network.Populate(demoAccounts)
	if settings.Data, err = os.MkdirTemp("", "starmirror-demo-"); err != nil {
		return err
	}
	defer os.RemoveAll(settings.Data)
	settings.Relay, settings.PLC, settings.HandleResolver = network.RelayURL(), network.PLCURL(), network.RelayURL()

	log := daemon.NewLogger(settings, os.Stderr)
	d, err := daemon.Open(ctx, settings, daemon.Options{Version: buildVersion(), Logger: log})
	if err != nil {
		return err
	}
	printTour(cmd.Root().Writer, d, settings, accounts[0])
	running, stop := context.WithCancel(ctx)
	defer stop()
	stopped := make(chan error, 1)
	go func() {
		defer stop()
		stopped <- d.Run(running)
	}()

	writing := running
	if duration > 0 {
		var cancel context.CancelFunc
		writing, cancel = context.WithTimeout(running, duration)
		defer cancel()
	}
	var written simnet.RunStats
	if network.Relay().WaitSubscribers(running, 1) == nil {
		written = network.Run(writing, demoRate, demoLoss)
	}
	if duration > 0 {
		log.Info("comparing every repo with its source", zap.Int("repos", len(accounts)))
		comparing, cancel := context.WithTimeout(running, demoPatience)
		defer cancel()
		if err = simnet.AwaitMirror(comparing, d.URL(), accounts); err == nil {
			_, err = fmt.Fprintf(cmd.Root().Writer, "All %d repos equal their source, after %d commits, with %d lost on the way.\n",
				len(accounts), written.Commits, written.Lost)
		} else if running.Err() != nil {
			err = errors.New("stopped before the repos were compared with their source")
		}
	}
	stop()
	return errors.Join(<-stopped, err)
}

func demoSettings(cmd *cli.Command) (settings config.Config, duration time.Duration, err error) {
	if cmd.Args().Present() {
		return settings, 0, errors.New("demo takes no arguments")
	}
	if cmd.IsSet("duration") {
		if duration, err = config.ParseDuration(cmd.String("duration")); err != nil || duration == 0 {
			return settings, 0, fmt.Errorf("--duration: %q is not a length of time, such as 10s", cmd.String("duration"))
		}
	}
	if settings, err = config.Load(cmd); err != nil {
		return settings, 0, err
	}
	usual := config.Default()
	if settings.Listen == usual.Listen && !cmd.IsSet("listen") {
		settings.Listen = orAnyPort(settings.Listen)
	}
	if settings.AdminListen == usual.AdminListen && !cmd.IsSet("admin-listen") {
		settings.AdminListen = orAnyPort(settings.AdminListen)
	}
	settings.All, settings.AllowPrivateHosts = true, true
	settings.PLCRate, settings.HostRate, settings.MinFreeDisk = 1000, 200, 0
	settings.ArchiveInterval, settings.AuditInterval = 5*time.Second, 10*time.Minute
	return settings, duration, nil
}

// orAnyPort returns addr if it is free, and lets the demo run beside a real daemon if not.
func orAnyPort(addr string) string {
	port, err := net.Listen("tcp", addr)
	if err != nil {
		return "127.0.0.1:0"
	}
	_ = port.Close()
	return addr
}

func printTour(w io.Writer, d *daemon.Daemon, settings config.Config, first *simnet.Account) {
	self, adminFlag := os.Args[0], ""
	if d.AdminURL() != config.Default().AdminURL() {
		adminFlag = " --admin-listen " + d.AdminURL()[len("http://"):]
	}
	if settings.AdminToken != "" {
		adminFlag += " --admin-token TOKEN"
	}
	fmt.Fprintf(w, `
starmirror is mirroring %[1]d simulated accounts. Ctrl-C ends the demo.

  Public page  %[2]s/  (look up %[4]s)
  Dashboard    %[3]s/
  Metrics      %[3]s/metrics

Try these in another terminal:

  curl -f -o repo.star-lite '%[2]s/xrpc/com.atproto.sync.getRepo?did=%[5]s&accept=star-lite'
  %[7]s verify repo.star-lite --key %[6]s
  %[7]s cat repo.star-lite app.bsky.feed.post/ | head -3
  %[7]s status%[8]s
  %[7]s divergences%[8]s
  %[7]s fetch %[4]s --allow-private-hosts \
    --handle-resolver %[9]s --plc %[10]s

`, demoAccounts, d.URL(), d.AdminURL(), first.Handle(), first.DID(), first.State().DIDKey, self, adminFlag, settings.HandleResolver, settings.PLC)
}
