// Package install tests that a program can get the module and build with it, in each way that the
// README describes.
package install
