//go:build !unix

package testserver

// createData fills p's data directory with a new cluster. Outside Unix nothing would remove a
// template when the process ends, so each server runs initdb.
func (p *Postgres) createData() error { return p.initdb() }
