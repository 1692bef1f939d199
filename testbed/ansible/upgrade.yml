---
# Replaces the binary of a cluster that cluster.yml made. See docs/deployment.md.
- name: Upgrade the replicas, one at a time
  hosts: "{{ 'replicas' if 'replicas' in groups else 'all' }}"
  gather_facts: false
  become: true
  serial: 1
  any_errors_fatal: true
  vars_files: [vars/cluster.yml]
  tasks:
    - name: Check the command line
      ansible.builtin.assert:
        that: flashorder_binary is defined
        fail_msg: Give -e flashorder_binary=PATH.
        quiet: true

    # The new binary checks the other replicas from beside the old one. So a refusal changes nothing,
    # and a binary that does not run here is never installed.
    - name: Upgrade this replica
      vars:
        flashorder_program: /usr/local/bin/flashorder.next
      block:
        - name: Copy the binary beside the installed one
          ansible.builtin.copy:
            src: "{{ flashorder_binary }}"
            dest: "{{ flashorder_program }}"
            mode: "0755"
          changed_when: false

        - name: Restart the replica with it
          ansible.builtin.import_tasks: tasks/roll.yml
      always:
        - name: Remove the copy
          ansible.builtin.file:
            path: "{{ flashorder_program }}"
            state: absent
          changed_when: false
