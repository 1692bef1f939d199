---
- name: Copy the binary, and start the agent
  hosts: "{{ flashorder_hosts | default({}) | list }}"
  gather_facts: false
  ignore_unreachable: true
  vars:
    flashorder_directory: "{{ flashorder_hosts[inventory_hostname].directory }}"
  tasks:
    - name: Stop at the first failure, which stays in flashorder_result
      block:
        - name: Make the run's directory
          ansible.builtin.file:
            path: "{{ flashorder_directory }}"
            state: directory
            mode: "0700"
          register: flashorder_result

        - name: Copy the binary
          vars:
            # Half a copy is then removed with the run, and no ~/.ansible is made.
            ansible_remote_tmp: "{{ flashorder_directory }}"
          ansible.builtin.copy:
            src: "{{ flashorder_binary }}"
            dest: "{{ flashorder_directory }}/flashorder"
            mode: "0700"
          register: flashorder_result

        - name: Start the agent
          vars:
            flashorder_action: start
          ansible.builtin.import_tasks: tasks/ask.yml
      rescue:
        - name: Go on to record the failure
          ansible.builtin.meta: noop

- name: Record the results
  ansible.builtin.import_playbook: record.yml
