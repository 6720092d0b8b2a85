// Package workload plays the SQL of small web applications through the cache, and counts the reads
// that the cache answers. testdata/workloads/README.md, in the repository's root, has the format of
// the files and the method.
//
// [Load] reads the files. [Deploy] sets a [Workload] up in an empty database, and starts instances
// of the cache on it. Then [Deployment.Play] measures hits beside their ceiling and checks every
// answer, or [Deployment.PlayConcurrently] measures speed. A deployment is good for one play, since
// the pages change its database.
//
// Pages reach the database only through the interface [Pool]. To play them through another API than
// database/sql, implement that, and have [Deploy] open it.
package workload
