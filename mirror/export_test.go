package mirror

// TreatAsMany makes a mirror reconcile as it does for the whole network. Call it before Run.
func (m *Mirror) TreatAsMany() { m.reconciler.FewRepos = 0 }
