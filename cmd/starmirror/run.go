package main

import (
	"context"
	"errors"
	"os"

	"github.com/urfave/cli/v3"

	"github.com/starmirror/starmirror/internal/config"
	"github.com/starmirror/starmirror/internal/daemon"
)

func runCommand() *cli.Command {
	return &cli.Command{
		Name:  "run",
		Usage: "mirror some accounts, or the whole network, and serve them",
		Description: `Follows the relay's firehose, verifies every commit, and serves the repos until it is stopped.
A flag beats its STARMIRROR_* variable, which beats the --config file.

Examples:
  starmirror run --repo alice.example.com
  starmirror run --all --data /var/lib/starmirror`,
		Flags:  config.Flags(),
		Action: runDaemon,
	}
}

func runDaemon(ctx context.Context, cmd *cli.Command) error {
	if cmd.Args().Present() {
		return usageErrorf("run takes no arguments; to mirror an account, give --repo %s", cmd.Args().First())
	}
	settings, err := config.Load(cmd)
	if err != nil {
		return usageErrorf("%w", err)
	}
	d, err := daemon.Open(ctx, settings, daemon.Options{Version: buildVersion(), Logger: daemon.NewLogger(settings, os.Stderr)})
	switch {
	case errors.Is(err, daemon.ErrNothingToFollow):
		return usageErrorf("%w", err)
	case err != nil && ctx.Err() != nil:
		return nil // stopped while it was starting
	case err != nil:
		return err
	}
	daemon.TuneRuntime()
	return d.Run(ctx)
}
