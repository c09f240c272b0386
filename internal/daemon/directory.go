package daemon

import (
	"path/filepath"

	"github.com/starmirror/starmirror/internal/plc"
)

// newDirectoryCopy returns the copy of the PLC directory, which stays off until --plc-export wants it.
func (d *Daemon) newDirectoryCopy() *plc.Copy {
	s := d.settings
	return plc.New(plc.Config{
		Dir: filepath.Join(s.Data, "plc"), Directory: s.PLC, Operations: d.upstream.Operations, Shard: s.Shard,
		Wanted:  func() bool { return wantsDirectoryCopy(s.PLCExport, d.followedRepos()) },
		DiskLow: d.diskLow, Tick: d.opts.Tick, Logger: d.opts.Logger,
	})
}

func wantsDirectoryCopy(setting string, repos int64) bool {
	return setting == "on" || setting == "auto" && repos >= plc.ManyRepos
}

// followedRepos counts the repos that have a copy or wait for one.
func (d *Daemon) followedRepos() int64 {
	all, followed := d.Store.Totals()
	if d.settings.All {
		followed = all
	}
	return followed.Copies + followed.Pending
}
