package querycache

import "github.com/querycache/querycache/internal/follow"

// followHandle is embedded in Cache, where package walfollow finds it with follow.TargetOf. An
// embedded field takes the name of its type, so this alias keeps the field out of the public API.
type followHandle = follow.Handle
