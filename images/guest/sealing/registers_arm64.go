package sealing

import (
	"errors"
	"unsafe"
)

const (
	auditArchitecture = 0xc00000b7
	execveat          = 281
	memfdCreate       = 279
)

func (r *registers) call() uint64          { return r.Regs[8] }
func (r *registers) stack() uint64         { return r.Sp }
func (r *registers) arguments() [3]*uint64 { return [3]*uint64{&r.Regs[0], &r.Regs[1], &r.Regs[2]} }

// skip makes the call that a process is stopped at return a result without running.
func (r *registers) skip(pid int, result int) error {
	const callNumberSet = 0x404
	none := int32(-1)
	r.Regs[0] = uint64(result)
	return errors.Join(r.transfer(setRegisters, pid), transferSet(setRegisters, pid, callNumberSet, unsafe.Pointer(&none), 4))
}
