package key

import (
	"database/sql/driver"
	"encoding/binary"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// A typeInfo is what the encoding needs to know of a Go type. It is worked out once for each.
type typeInfo struct {
	// name stands for the type in keys. No other type in the process has it.
	name string
	// isValuer reports that the type implements driver.Valuer.
	isValuer bool
	// hasOtherValuer is the result of HasOtherValuer.
	hasOtherValuer bool
}

// These grow with the types that the program passes as arguments, and never shrink.
var (
	typeInfos  sync.Map // reflect.Type to *typeInfo
	nameOwners sync.Map // a name to the reflect.Type that had it first
	// nameClashes counts the types whose name was taken.
	nameClashes atomic.Uint64
)

// HasOtherValuer reports a type with a method such as TextValue, which pgx prefers to Value.
func HasOtherValuer(t reflect.Type) bool { return infoOf(t).hasOtherValuer }

func infoOf(t reflect.Type) *typeInfo {
	if known, ok := typeInfos.Load(t); ok {
		info, _ := known.(*typeInfo)
		return info
	}
	info := &typeInfo{name: uniqueName(t), isValuer: t.Implements(reflect.TypeFor[driver.Valuer]())}
	for i := range t.NumMethod() {
		method := t.Method(i).Name
		if method != "Value" && strings.HasSuffix(method, "Value") {
			info.hasOtherValuer = true
		}
	}
	typeInfos.Store(t, info)
	return info
}

// uniqueName returns the package and name of a type. Types declared inside two functions can share
// those, and differ in their fields' names, which a JSON argument is sent with. So any but the first
// gets a suffix that no other type has, in this process or in another.
func uniqueName(t reflect.Type) string {
	name := t.PkgPath() + " " + t.String()
	owner, _ := nameOwners.LoadOrStore(name, t)
	if owner == t {
		return name
	}
	return string(binary.AppendUvarint([]byte(name+time.Now().String()), nameClashes.Add(1)))
}
