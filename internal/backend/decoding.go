package backend

import (
	"crypto/rand"
	"database/sql/driver"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

// Decoding describes what turns Go values into the server's bytes and back, so that pools that do
// it differently share no entries. Equal set-ups give the same text in every process.
func Decoding(conn driver.Conn) string {
	var parts []string
	if Pgx(conn) == nil {
		for _, layer := range layers(conn) {
			parts = append(parts, fmt.Sprintf("%T", layer))
		}
	}
	pg := UnderPgx(conn)
	if pg != nil {
		parts = append(parts, "pgx", pg.Config().DefaultQueryExecMode.String(), describeTypes(pg.TypeMap()))
	}
	return strings.Join(parts, " ")
}

// describeTypes lists what has been registered in a type map, which has no method for that.
func describeTypes(types *pgtype.Map) string {
	fields := reflect.ValueOf(types).Elem()
	byOID, byGoType := fields.FieldByName("oidToType"), fields.FieldByName("reflectTypeToName")
	if !byOID.IsValid() || byOID.Type() != reflect.TypeFor[map[uint32]*pgtype.Type]() || byGoType.Kind() != reflect.Map {
		return rand.Text() // The map is not as expected, so this connection shares entries with no other.
	}
	var lines []string
	for _, oid := range byOID.MapKeys() {
		t, _ := types.TypeForOID(uint32(oid.Uint()))
		lines = append(lines, fmt.Sprint(t.OID, " ", t.Name, " ", describeCodec(t.Codec)))
	}
	for _, name := range byGoType.Seq2() {
		lines = append(lines, name.String())
	}
	slices.Sort(lines)
	for _, wrap := range types.TryWrapEncodePlanFuncs {
		lines = append(lines, functionName(reflect.ValueOf(wrap)))
	}
	for _, wrap := range types.TryWrapScanPlanFuncs {
		lines = append(lines, functionName(reflect.ValueOf(wrap)))
	}
	return strings.Join(lines, "\n")
}

// describeCodec gives a codec's type and those of its fields that are settings.
func describeCodec(codec pgtype.Codec) string {
	description := fmt.Sprintf("%T", codec)
	v := reflect.Indirect(reflect.ValueOf(codec))
	if v.Kind() != reflect.Struct {
		return description
	}
	for i := range v.NumField() {
		field := v.Field(i)
		switch {
		case field.IsZero():
			description += " -"
		case field.Kind() == reflect.Func:
			description += " " + functionName(field)
		case field.Type() == reflect.TypeFor[*time.Location]():
			zone := (*time.Location)(field.UnsafePointer())
			description += fmt.Sprint(" ", zone, time.Unix(0, 0).In(zone).Format(" -07:00:00"))
		case field.Kind() == reflect.String, field.Kind() == reflect.Bool, field.CanInt(), field.CanUint():
			description += fmt.Sprint(" ", field)
		}
	}
	return description
}

func functionName(function reflect.Value) string { return runtime.FuncForPC(function.Pointer()).Name() }
