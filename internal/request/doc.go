// Package request holds the steps that one call of the program's takes on its connection. The root's
// interceptor.go puts them in order.
//
//   - A [Request] plans the call in the connection's session, and sends it. To plan, it may have to ask
//     the server about the session first (inquiry.go).
//   - A [Read] gives a read-only query its key, and is the tiers' source for it. background.go runs it
//     again on a connection of the cache's own.
//   - A [Write] goes around any other statement. It makes what may be committed pending before the
//     statement is sent, and invalidates it afterwards.
//
// This is the one package that sees plans, connections, commits and the tiers together. A connection has
// one Request and one Read, which it uses again for each call, and they change only that connection.
// What connections share belongs to those other packages.
package request
