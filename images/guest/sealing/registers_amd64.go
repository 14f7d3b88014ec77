package sealing

const (
	auditArchitecture = 0xc000003e
	execveat          = 322
	memfdCreate       = 319
)

func (r *registers) call() uint64          { return r.Orig_rax }
func (r *registers) stack() uint64         { return r.Rsp }
func (r *registers) arguments() [3]*uint64 { return [3]*uint64{&r.Rdi, &r.Rsi, &r.Rdx} }

// skip makes the call that a process is stopped at return a result without running.
func (r *registers) skip(pid int, result int) error {
	r.Orig_rax, r.Rax = ^uint64(0), uint64(result)
	return r.transfer(setRegisters, pid)
}
